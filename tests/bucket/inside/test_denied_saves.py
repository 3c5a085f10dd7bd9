"""A bucket that stops taking a run's checkpoints."""

import pytest

from jaxsep import buckets
from jaxsep.checkpoints import runs
from jaxsep.errors import UserError
from tests.bucket.inside.test_runs import save


@pytest.mark.parametrize("denied", ["ocdbt", "progress", "commit_success"])
def test_a_denied_save_is_one_message(emulator, bucket, capfd, caplog, denied):
    buckets.check(run := f"{bucket}/run")
    save(run, 1, keep=1)
    emulator.refuse = lambda request: request.method != "GET" and request.names(denied) and 403
    with pytest.raises(UserError, match="access") as error:
        save(run, 2, keep=1)
    assert len(str(error.value).splitlines()) <= 2
    assert not [record for record in caplog.records if record.exc_info]
    assert "Traceback" not in capfd.readouterr().err
    assert runs.checkpoint_steps(run) == [1]
