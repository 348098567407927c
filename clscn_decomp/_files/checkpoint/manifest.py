"""checkpoint.json. It names the checkpoint's other files, so replacing it replaces the whole checkpoint at once."""

import hashlib
from pathlib import Path

import msgspec

from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._files.store.subject import Subject

# Every release reads all earlier formats. Raise this only if an earlier release would misread the new one.
FORMAT = 3
MANIFEST = "checkpoint.json"
RESTORE = "Restore it from a copy."
AFRESH = "To start afresh, leave out --resume or choose another folder."


class StoredFile(msgspec.Struct, frozen=True):
    name: str
    sha256: str


class StoredPlan(msgspec.Struct, frozen=True):
    file: StoredFile  # with the design
    cost: float
    batches: int  # of quantities in that file: a static plan, or an adaptive one in the formats 1 and 2
    scenario_plans: StoredFile | None = None  # an adaptive plan, as in a result

    @property
    def files(self) -> list[StoredFile]:
        return [self.file, self.scenario_plans] if self.scenario_plans else [self.file]


class StoredSearch(msgspec.Struct, frozen=True):
    file: StoredFile
    method: str = ""  # a search state is of use only to the method and the code that wrote it


class Manifest(msgspec.Struct, frozen=True):
    subject: Subject
    infeasible: bool
    bound: float | None
    plan: StoredPlan | None
    search: StoredSearch | None
    code_sha256: str | None = None  # of the code that wrote it; None in the formats 1 and 2

    @property
    def file_names(self) -> set[str]:
        files = (self.plan.files if self.plan else []) + ([self.search.file] if self.search else [])
        return {file.name for file in files}


class _Stamp(msgspec.Struct):
    clscn_checkpoint: int  # the format


class _Envelope(_Stamp):
    sha256: str  # of the content without white space: a changed digit must not pass for a proved bound
    content: msgspec.Raw


def encode_manifest(manifest: Manifest) -> bytes:
    content = msgspec.json.encode(manifest)
    envelope = _Envelope(FORMAT, _digest(content), msgspec.Raw(content))
    return msgspec.json.format(msgspec.json.encode(envelope)) + b"\n"


def read_manifest(path: Path) -> Manifest:
    """Raises InstanceError if the file is damaged or too new."""
    try:
        text = path.read_bytes()
        if (found := msgspec.json.decode(text, type=_Stamp).clscn_checkpoint) > FORMAT:
            problem = f"The checkpoint has format {found}, and this release reads format {FORMAT}."
            raise InstanceError([Fault(problem, "Upgrade clscn-decomp.", str(path))])
        envelope = msgspec.json.decode(text, type=_Envelope)
        if found < 1 or _digest(bytes(envelope.content)) != envelope.sha256:
            raise damaged(path, "its content does not match its checksum")
        return msgspec.json.decode(envelope.content, type=Manifest)
    except OSError as error:
        raise damaged(path, f"it cannot be read ({error.strerror})") from error
    except (msgspec.DecodeError, UnicodeError) as error:
        raise damaged(path, str(error)) from error


def is_foreign(path: Path) -> bool:
    """Whether the file is whole JSON that some other program wrote."""
    try:
        content = msgspec.json.decode(path.read_bytes())
    except (OSError, msgspec.DecodeError, UnicodeError):
        return False
    return not (isinstance(content, dict) and "clscn_checkpoint" in content)


def damaged(path: Path, reason: str, remedy: str = RESTORE) -> InstanceError:
    return InstanceError([Fault(f"The checkpoint is damaged: {reason}.", f"{remedy} {AFRESH}", str(path))])


def _digest(content: bytes) -> str:
    return hashlib.sha256(msgspec.json.format(content, indent=-1)).hexdigest()
