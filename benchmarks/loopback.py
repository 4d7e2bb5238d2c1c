"""A Ray cluster of several nodes, all on this machine's loopback."""

import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from ray.cluster_utils import Cluster

from accum.environment import environment
from accum.runtime.connection import private_settings
from accum.runtime.internals import forget_token, without_dashboard

STORE: dict[str, Any] = {"object_store_memory": 100_000_000}


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


@contextmanager
def loopback_cluster(**head: Any) -> Iterator[Cluster]:
    """Only the head is started. Processes that are started meanwhile inherit its token.
    It has a dashboard only with ``include_dashboard=True``."""
    with (
        tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as scratch,
        private_settings(Path(scratch)),
        environment({"HOME": scratch, "RAY_TMPDIR": scratch, "RAY_health_check_period_ms": "1000"}),
        nullcontext() if head.get("include_dashboard") else without_dashboard(),
    ):
        forget_token()
        cluster = Cluster()
        try:
            cluster.add_node(**STORE | head)
            yield cluster
        finally:
            cluster.shutdown()
            forget_token()
