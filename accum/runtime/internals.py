"""The private names of Ray and Optuna that accum uses, each with its reason.

Any release of either library may change them, so no other module may use one.
"""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any
from unittest import mock

import ray
from ray._private import ray_constants
from ray._private.state import available_resources_per_node
from ray._raylet import (  # type: ignore[attr-defined]
    AuthenticationMode,
    AuthenticationTokenLoader,
    get_authentication_mode,
)
from sqlalchemy import Engine, text

from accum.environment import environment


def on_loopback() -> AbstractContextManager[Any]:
    """Ray listens on loopback alone only where it believes that clusters are unsupported. It reads
    that from the environment at import, which is too early for this process."""
    return mock.patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False)


@contextmanager
def without_dashboard() -> Iterator[None]:
    """With ``include_dashboard=False``, Ray still starts the part of its dashboard that asks cloud
    metadata hosts and sends usage statistics. Its autoscaler's monitor and its agent would also
    serve metrics, which in Ray 2.54 need no token. There is no public way to leave these out."""
    with (
        mock.patch("ray._private.node.Node.start_api_server"),
        mock.patch("ray._private.node.Node.start_monitor"),
        # The agent then runs as it does where `ray[default]` is not installed.
        mock.patch("ray._private.utils.get_dashboard_dependency_error", ImportError),
    ):
        yield


@contextmanager
def token_required() -> Iterator[None]:
    """Other users of the machine can reach loopback too. Older releases of Ray ask for a token
    only if ``RAY_AUTH_MODE`` says so, and they read it at import."""
    with ExitStack() as stack:
        chosen = "RAY_AUTH_MODE" in os.environ
        if not chosen and get_authentication_mode() != AuthenticationMode.TOKEN:
            stack.callback(ray._config.initialize, "")
            stack.enter_context(environment({"RAY_AUTH_MODE": "token"}))
            ray._config.initialize("")
        yield


def forget_token() -> None:
    """Ray reads its token once in each process, but each private cluster has its own token."""
    AuthenticationTokenLoader.instance().reset_cache()


def ignoring_uv() -> AbstractContextManager[Any]:
    """Under ``uv run``, Ray would copy the working directory to each node and build an environment
    there. The variable that turns this off is read at import."""
    return mock.patch.object(ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False)


def free_resources_by_node() -> dict[str, dict[str, float]]:
    """Without a dashboard, Ray's public calls give only the sum over all nodes."""
    return available_resources_per_node()


def when_started(actor: Any) -> Any:
    """A reference that is ready once the actor has started. Tune's actors have no method of ours
    that could be called instead."""
    return actor.__ray_ready__.remote()


@contextmanager
def tune_with(resource_manager: Any) -> Iterator[None]:
    """A ``Tuner`` has no argument for a resource manager. It would also import MLflow to count its
    callbacks, and MLflow's telemetry starts at import."""
    usual = "ray.tune.execution.tune_controller.PlacementGroupResourceManager"
    with (
        mock.patch(usual, lambda: resource_manager),
        mock.patch("ray.air._internal.usage.tag_callbacks"),
    ):
        yield


def drop_references(controller: Any, trial: Any) -> None:
    """Tune would keep a copy of a trial's config for good, and every report until the trial ends.
    Both refer to models in the object store, which would fill up."""
    trial._default_result_or_future = None
    controller._actor_manager.clear_actor_task_futures(controller._trial_to_actor[trial])


def has_actor(controller: Any, trial: Any) -> bool:
    """Tune calls a trial pending both before and after it has asked Ray for the trial's actor."""
    actor = controller._trial_to_actor.get(trial)
    return actor is not None and controller._actor_manager.is_actor_started(actor)


def reopen_trial(engine: Engine, trial_id: int) -> None:
    """Optuna has no call that makes a failed trial run again, and a new trial would have a new
    number. So this writes to Optuna's tables."""
    statements = (
        "UPDATE trials SET state = 'RUNNING', datetime_complete = NULL WHERE trial_id = :id",
        "DELETE FROM trial_user_attributes WHERE trial_id = :id",
        "DELETE FROM trial_params WHERE trial_id = :id",
    )
    with engine.begin() as database:
        for statement in statements:
            database.execute(text(statement), {"id": trial_id})
