"""The EPANET model that a case was read from."""

from pydantic import Field

from formulations.common.schema import Schema


class EpanetModel(Schema):
    text: str = Field(repr=False)
    path: str | None = None
    """Where it was read, so that no result is written there."""
    encoding: str = "utf-8"
    """The file's own. EPANET limits a name to 31 bytes, so another one could make a name too long."""
    beyond_kernel: tuple[str, ...] = ()
    """The elements that only EPANET simulates."""
    stated_zero_pressures: tuple[str, ...] = ()
    """The junctions whose least pressure of zero is the user's. At the others it only stands for being supplied."""
    step_is_given: bool = False
    """Whether the user has chosen the step, so that no shorter one is to be."""
    damped: bool = False
    """Whether EPANET gets more trials and damping than the file states, since it has failed with those."""
    network_digest: str
    """Of the case as it was read."""
    notes: tuple[str, ...] = ()
    """What in the file is not used as it stands."""
