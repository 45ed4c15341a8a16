"""The options that every MIP solver has."""

from typing import Self

from pydantic import Field, field_validator, model_validator

from robustz.helpers.settings import Settings
from robustz.solvers.mip.natives import Name, native, why_unavailable


def _is_unset(value: object) -> bool:
    """Such options are left out, so that a run compares with one from before they existed."""
    return not value


class MipOptions(Settings):
    parameters: dict[str, bool | int | float | str] = Field(default={}, exclude_if=_is_unset)
    log: bool | str = Field(default=False, exclude_if=_is_unset)
    write_model: str = Field(default="", exclude_if=_is_unset)

    @property
    def back_end(self) -> Name:
        raise NotImplementedError

    @field_validator("log", mode="before")
    @classmethod
    def _words_are_not_files(cls, value: object) -> object:
        return {"true": True, "false": False, "": False}.get(str(value).lower(), value)

    @model_validator(mode="after")
    def _can_be_used(self) -> Self:
        if self.write_model and not self.write_model.lower().endswith((".lp", ".mps")):
            raise ValueError(f"write_model must end in .lp or .mps, not {self.write_model!r}")
        if self.parameters and not why_unavailable(self.back_end):
            native(self.back_end).check(self.parameters)
        return self
