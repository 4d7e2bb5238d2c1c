import pytest
import ray

from accum.environment import environment
from benchmarks.loopback import loopback_cluster


@pytest.fixture(scope="module")
def own_ray(tmp_path_factory):
    """The user's own Ray: a head that takes no work, and a node of 4 CPUs and 2 logical GPUs.
    Its cache is its own, so what it trains does not depend on other tests."""
    cache = {"ACCUM_CACHE": str(tmp_path_factory.mktemp("cache"))}
    with environment(cache), loopback_cluster(num_cpus=0) as cluster:
        cluster.add_node(num_cpus=4, num_gpus=2, object_store_memory=100_000_000)
        ray.init(cluster.address, log_to_driver=False)
        try:
            yield cluster
        finally:
            ray.shutdown()
