"""The command line, run in the test's own process."""

import json
from dataclasses import dataclass

from experiments.cli.app import run


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)

    @property
    def error(self):
        """The one line that reports bad input."""
        assert self.status == 2, (self.status, self.out, self.err)
        errors = [line for line in self.err.splitlines() if line.startswith("error: ")]
        assert len(errors) == 1, self.err
        assert self.err.endswith(errors[0] + "\n"), self.err
        return errors[0]


def run_command(capsys, arguments):
    capsys.readouterr()
    status = run([str(argument) for argument in arguments])
    return Outcome(status, *capsys.readouterr())
