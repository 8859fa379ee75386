"""The Job of a swarm, and what the status of one of its pods says."""

from math import ceil
from typing import Any

from msgspec import Struct, field

from overlay.swarm.backends.kubernetes.messages import Provide
from overlay.swarm.state import State

SWARM_LABEL = "overlay.swarm"
"""Its value is the swarm's tag."""
_AGENT = "overlay.swarm.backends.kubernetes.agent"
_USER = 10001
"""As in the Dockerfile."""
_POD_MIB, _PROCESS_MIB, _PEER_MIB = 128, 16, 1
_POD_MILLICORES, _PEER_MILLICORES = 50, 1
"""What is requested for idle peers. There are no limits, since throttling would distort timing."""
_WHILE_STARTING = ("ContainerCreating", "PodInitializing")


def job_name(state: State) -> str:
    return f"overlay-{state.tag[:10]}"


def job_manifest(state: State, size: Provide, deadline_s: int) -> dict[str, Any]:
    """A Job that replaces lost pods, and that Kubernetes removes when its deadline has passed."""
    labels = {"app.kubernetes.io/name": "overlay-swarm", SWARM_LABEL: state.tag}
    peers, processes = ceil(size.peers / size.pods), ceil(size.processes / size.pods)
    container = {
        "name": "peers",
        "image": state.settings.image,
        "imagePullPolicy": "IfNotPresent",
        "command": ["python3", "-m", _AGENT, state.tag, "$(POD_NAME)", "$(POD_IP)"],
        "env": [
            {"name": name, "valueFrom": {"fieldRef": {"fieldPath": path}}}
            for name, path in (("POD_NAME", "metadata.name"), ("POD_IP", "status.podIP"))
        ],
        "resources": {
            "requests": {
                "cpu": f"{_POD_MILLICORES + _PEER_MILLICORES * peers}m",
                "memory": f"{_POD_MIB + _PROCESS_MIB * processes + _PEER_MIB * peers}Mi",
            }
        },
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "securityContext": {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        },
        "volumeMounts": [{"name": "tmp", "mountPath": "/tmp"}],
    }
    pod = {
        "restartPolicy": "Never",
        "terminationGracePeriodSeconds": 2,
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,
        "securityContext": {
            "runAsNonRoot": True,
            "runAsUser": _USER,
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "topologySpreadConstraints": [
            {
                "maxSkew": 1,
                "topologyKey": "kubernetes.io/hostname",
                "whenUnsatisfiable": "ScheduleAnyway",
                "labelSelector": {"matchLabels": labels},
            }
        ],
        # By default a pod is kept for five minutes on a node that is lost.
        "tolerations": [
            {"key": key, "operator": "Exists", "effect": "NoExecute", "tolerationSeconds": 0}
            for key in ("node.kubernetes.io/unreachable", "node.kubernetes.io/not-ready")
        ],
        "containers": [container],
        "volumes": [{"name": "tmp", "emptyDir": {}}],
    }
    return {
        "apiVersion": "batch/v1",
        "kind": "Job",
        "metadata": {
            "name": job_name(state),
            "labels": labels,
            "annotations": {f"{SWARM_LABEL}/name": state.name},
        },
        "spec": {
            "parallelism": size.pods,
            "backoffLimit": 2**31 - 1,
            "activeDeadlineSeconds": deadline_s,
            "ttlSecondsAfterFinished": 0,
            "template": {"metadata": {"labels": labels}, "spec": pod},
        },
    }


class _Explained(Struct, rename="camel"):
    reason: str = ""
    message: str = ""

    @property
    def why(self) -> str:
        return self.message.strip() or self.reason


class _Condition(_Explained):
    type: str = ""
    status: str = ""


class _Exit(_Explained):
    exit_code: int = 0


class _ContainerState(Struct):
    waiting: _Explained | None = None
    running: dict[str, Any] | None = None
    terminated: _Exit | None = None


class _ContainerStatus(Struct):
    name: str
    state: _ContainerState


class _Status(_Explained):
    phase: str = "Pending"
    ip: str = field(name="podIP", default="")
    conditions: list[_Condition] = []
    container_statuses: list[_ContainerStatus] = []


class _Metadata(Struct, rename="camel"):
    name: str
    deletion_timestamp: str | None = None


class Pod(Struct):
    metadata: _Metadata
    status: _Status

    @property
    def is_running(self) -> bool:
        return self._container.running is not None and bool(self.status.ip)

    @property
    def is_unschedulable(self) -> bool:
        return self._condition("PodScheduled", "False") is not None

    @property
    def obstacle(self) -> str | None:
        """What keeps it from starting."""
        if condition := self._condition("PodScheduled", "False"):
            return f"cannot be scheduled: {condition.why}"
        waiting = self._container.waiting
        if waiting is None or waiting.reason in _WHILE_STARTING:
            return None
        what = "cannot pull its image" if "Image" in waiting.reason else "cannot start"
        return f"{what} ({waiting.reason}): {waiting.why}"

    @property
    def ending(self) -> str | None:
        """How it has ended, or is about to."""
        if condition := self._condition("DisruptionTarget", "True"):
            return f"was evicted ({condition.why})"
        if self.metadata.deletion_timestamp:
            return "was deleted"
        if self.status.phase == "Failed" and self.status.reason:
            verb = "evicted" if self.status.reason == "Evicted" else "refused by its node"
            return f"was {verb} ({self.status.why})"
        if (exit := self._container.terminated) is None:
            return None
        if exit.reason == "OOMKilled":
            return "ran out of memory"
        last_line = exit.why.splitlines()[-1] if exit.why else ""
        if "No module named" in last_line and "overlay" in last_line:
            last_line = "its image is not one of this release of overlay"
        return f"exited with status {exit.exit_code} ({last_line})"

    @property
    def _container(self) -> _ContainerState:
        ours = (each.state for each in self.status.container_statuses if each.name == "peers")
        return next(ours, _ContainerState())

    def _condition(self, kind: str, status: str) -> _Condition | None:
        found = (c for c in self.status.conditions if (c.type, c.status) == (kind, status))
        return next(found, None)
