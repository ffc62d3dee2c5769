"""rmbc replaces or deletes only what it wrote, and writes no path of this machine."""

import random
from pathlib import Path

import pytest

from rmbc.io.files import UserError, write_text
from rmbc.io.output import Outputs
from rmbc.io.private import without_paths

pytestmark = pytest.mark.usefixtures("in_tmp")
NAMES = ["a.csv", "b.csv", "figures/c.png", "figures/d.png"]


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and ".rmbc" not in path.parts)
    return {path.relative_to(folder).as_posix(): path.read_text() for path in files}


@pytest.mark.parametrize("seed", range(20))
def test_no_sequence_of_writes_and_failures_loses_a_users_file(seed):
    rng, folder, ours, theirs = random.Random(seed), Path("out"), {}, {}
    for step in map(str, range(12)):
        event, name = rng.choice(["write", "write", "fail", "edit", "delete"]), rng.choice(NAMES)
        new = dict.fromkeys(rng.sample(NAMES, 2), step)
        if event in ("edit", "delete"):
            write_text(folder / name, f"mine {step}")
            theirs[name] = f"mine {step}"
            ours.pop(name, None)
            if event == "delete":
                (folder / name).unlink()
                del theirs[name]
            continue
        named = set()
        try:
            with Outputs(folder, "group", "outdir").replacing() as written:
                for each in new:
                    write_text(written / each, step)
                if event == "fail":
                    raise KeyboardInterrupt
        except KeyboardInterrupt:
            pass
        except UserError as error:
            named = {each for each in NAMES if each in str(error)}
        else:
            ours = new
        assert named == (new.keys() & theirs.keys() if event == "write" else set())
        assert contents(folder) == ours | theirs


def test_a_file_where_a_folder_must_go_is_named():
    write_text(Path("out/figures"), "mine")
    with pytest.raises(UserError, match="out/figures would be replaced"):
        Outputs(Path("out"), "group", "outdir").check(NAMES)


@pytest.mark.parametrize(
    ("message", "public"),
    [
        ("No such file: '{here}/data/x.csv'", "No such file: 'data/x.csv'"),
        ("cannot open /mnt/ward 7/patients/x.rds", "cannot open .../x.rds"),
        ("in C:\\Users\\ann\\x.csv", "in .../x.csv"),
        ("no route to postgres://ann:secret@db/x", "no route to postgres://db/x"),
        ("the ratio a/b/c is 1/2 in km/h", "the ratio a/b/c is 1/2 in km/h"),
    ],
)
def test_messages_lose_their_paths_and_nothing_else(message, public):
    assert without_paths(message.format(here=Path.cwd())) == public
