from click.testing import CliRunner

from dndx.cli.app import main
from dndx.store.store import Store
from tests.store.made_up import add_capture, add_pair


def test_a_large_store_is_summed_up_unless_all_is_asked_for(tmp_path):
    store = Store.open(tmp_path / "store", create=True)
    for n in range(45):
        iso, scene = (800, 3200)[n % 2], f"scene{n}"
        base, _ = add_capture(store, "base", scene=scene, seed=n)
        noisy, _ = add_capture(store, "n", scene=scene, iso=iso, exposure_time=1 / iso, seed=99 + n)
        add_pair(store, noisy, [base])
    short, full = (CliRunner().invoke(main, ["info", str(store), *a]) for a in ([], ["--all"]))
    rows = [line.split() for line in short.stdout.splitlines()]
    assert len(rows) < 25
    assert [row[-2:] for row in rows if "auto" in row] == [["45", "45"], ["23", "23"], ["22", "22"]]
    assert [row[3:6] for row in rows if "matched" in row] == [["23", "0", "0"], ["22", "0", "0"]]
    assert "--all lists the 90 captures, 45 pairs" in short.stdout
    assert full.stdout.count("scene44 ") == 3
