import sqlite3
from contextlib import closing

import pytest

from accum.tracking.mirror import Mirror
from tests.support import wait_for
from tests.tracking.audits import OWN, add_sweep, conclude, planned, verdict


@pytest.fixture(scope="session")
def audited(tmp_path_factory):
    """An audit whose second sweep began after the mirror had copied the first. Read only."""
    folder = planned(tmp_path_factory.mktemp("audited") / "an audit")

    def first_has_arrived():
        if not folder.mlflow_db.exists():
            return False
        with closing(sqlite3.connect(folder.mlflow_db, timeout=30)) as database:
            return database.execute("SELECT count(*) FROM runs").fetchone() == (7,)

    for name in ("clean-rounds", "none"):
        add_sweep(folder, name)
    mirror = Mirror(folder, None)
    try:
        wait_for(first_has_arrived)
        add_sweep(folder, OWN)
        conclude(folder, verdict(folder, "none"), verdict(folder, OWN, mean_drop=60.0))
        assert mirror.finish(), folder.log.read_text()
    finally:
        mirror.stop()
    return folder
