"""Types of command-line arguments, which check them as a job file's values are checked."""

import argparse
from collections.abc import Callable
from typing import Any

import pydantic

from distrec.validation import reason_for


def checked(kind: Any) -> Callable[[str], Any]:
    """The argparse type for a field type of `distrec.validation`."""

    def convert(text: str) -> Any:
        try:
            return pydantic.TypeAdapter(kind, config={"allow_inf_nan": False}).validate_python(text)
        except pydantic.ValidationError as error:
            raise argparse.ArgumentTypeError(f"{text!r}: {reason_for(error.errors()[0])}") from None

    return convert
