"""What a solve is about. A plan and a bound carry over only between solves with the same subject."""

from collections.abc import Mapping
from typing import Any

import msgspec

from clscn_decomp._base.options import DEFAULTS, Options, names_of
from clscn_decomp._network.results.record import Summary

# These are stated only where they are made.
_CHOICES = {"case": "another case", "design_sha256": "another choice of --design", "rules_sha256": "other rules"}
_UNSET: dict[str, Any] = msgspec.structs.asdict(DEFAULTS) | {"holdout": 0.0}


class Subject(msgspec.Struct, frozen=True):
    instance_sha256: str
    options: dict[str, Any]

    @classmethod
    def of(cls, instance_sha256: str, settings: Mapping[str, Any]) -> "Subject":
        """`settings` are named as in summary.json. One that is missing has its default."""
        settings = {**_UNSET, **settings}
        names = [name for name in names_of("problem") if name != "beta" or settings["policy"] == "static"]
        names += ["holdout", "seed"] if settings["holdout"] else ["holdout"]  # the seed picks what is kept back
        names += [name for name in _CHOICES if name in settings]
        return cls(instance_sha256, {name: settings[name] for name in names})

    @classmethod
    def of_result(cls, summary: Summary) -> "Subject":
        return cls.of(summary.instance_sha256, summary.options)

    def differences(self, asked: "Subject") -> list[str]:
        """How this one differs, each as a phrase that follows "for"."""
        found = [] if self.instance_sha256 == asked.instance_sha256 else ["other data"]
        ours = Subject.of(self.instance_sha256, self.options).options  # an earlier release knew fewer options
        found += [text for name, text in _CHOICES.items() if ours.get(name) != asked.options.get(name)]
        return found + [
            f"{name} {_shown(value)} (now {_shown(asked.options[name])})"
            for name, value in ours.items()
            if name in asked.options and name not in _CHOICES and value != asked.options[name]
        ]


def subject_of(instance_sha256: str, options: Options, holdout: float = 0.0, **choices: str) -> Subject:
    return Subject.of(instance_sha256, msgspec.structs.asdict(options) | {"holdout": holdout} | choices)


def _shown(value: object) -> str:
    if isinstance(value, dict):
        return " ".join(f"{key}:{entry}" for key, entry in value.items()) or "none"
    return "none" if value is None else str(value)
