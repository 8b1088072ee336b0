"""Why a run has no figures."""


class BenchmarkError(Exception):
    """The run could not be made, or a contender did not do the work that it was timed for."""


def expect(what: str, found: object, expected: object) -> None:
    if found != expected:
        raise BenchmarkError(f"{what}: {found}, where {expected} was expected. The figures would be void.")
