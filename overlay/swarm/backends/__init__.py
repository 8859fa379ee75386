"""The ways of running a swarm's peers, and the choice among them."""

from overlay.swarm.backends.docker.backend import DockerBackend
from overlay.swarm.backends.interface import Backend
from overlay.swarm.backends.local.host import LocalHost
from overlay.swarm.backends.local.launching import Launcher
from overlay.swarm.backends.workers import WorkerBackend
from overlay.swarm.state import State
from overlay.swarm.state_folder import StateFolder


def backend_for(state: State, folder: StateFolder, launcher: Launcher | None = None) -> Backend:
    if state.settings.backend == "docker":
        return DockerBackend(state)
    if state.settings.backend == "kubernetes":
        from overlay.swarm.backends.kubernetes.host import PodHost  # most commands are spared it

        return WorkerBackend(state, folder, PodHost(state, folder))
    return WorkerBackend(state, folder, LocalHost(state, folder, launcher or Launcher(state.tag)))


def load(folder: StateFolder) -> State:
    """The saved state, corrected by what has become of the processes or containers since."""
    state = folder.load()
    backend_for(state, folder).refresh()
    return state
