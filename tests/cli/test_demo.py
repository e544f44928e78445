import re

from calibration.real_data import real_logistic
from mlmc_torch.cli import main


def test_demo_prints_the_posterior_of_all_flights(capsys, device):
    assert main(["demo", "--device", str(device)]) == 0
    text = capsys.readouterr().out
    mean, sd, error = map(
        float, re.search(r"^hour +(\S+) +(\S+) +(\S+)$", text, re.MULTILINE).groups()
    )
    reference = real_logistic("flights")[2]
    assert abs(mean - reference["mean"][2]) < 4 * error < 0.04 * sd
    assert all(words in text for words in ("327,346", "kurtosis", "passes over the data"))
    assert re.findall(r"^month_(\d+)", text, re.MULTILINE) == [str(k) for k in range(2, 13)]
    assert "sum of these levels" in text
