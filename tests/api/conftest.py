from tests.sockets import no_faults_logged, pair, session  # noqa: F401
