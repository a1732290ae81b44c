import shutil

import numpy as np

import dsrf


def test_a_table_s_real_pairs_do_not_depend_on_the_batch_size(tmp_path, read_pairs):
    (tmp_path / "rows.csv").write_text("count,kind\n" + "".join(f"{i % 30},{'ab'[i % 2]}\n" for i in range(60)))
    run = dsrf.Run(tmp_path / "run", "cpu")
    dsrf.train(run, None, {"data.path": str(tmp_path / "rows.csv"), "train.iters": 1, "network.width": 4})
    settings = {"pairs.real": 1, "pairs.count": 20, "pairs.solver": {"name": "euler", "steps": 1}}
    other = dsrf.Run(shutil.copytree(run.folder, tmp_path / "other"), "cpu")  # One run would copy its own pairs.
    whole, split = (
        read_pairs(dsrf.generate_pairs(one, "base", settings | {"pairs.batch_size": size}))["x1"]
        for one, size in ((run, 20), (other, 7))
    )
    np.testing.assert_equal(split, whole)
