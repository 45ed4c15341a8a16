"""What the library says of one of its problems."""

from pydantic import BaseModel, ConfigDict

from robustz.core.problem import Sense


class LibraryProblem(BaseModel):
    model_config = ConfigDict(frozen=True, ser_json_inf_nan="strings")

    name: str
    n: int
    sense: Sense
    digest: str
    tags: tuple[str, ...] = ()
    z: float | None = None
    """The best known."""
    z_by: str = ""
    bound: float | None = None
    version: int = 1
    """Of the library."""
