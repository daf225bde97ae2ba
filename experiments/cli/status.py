"""``fabplan status``."""

from pathlib import Path

from experiments.cli.options import AsJson
from experiments.cli.output import say, say_json


def status(folder: Path, *, json: AsJson = False) -> None:
    """Show how far a campaign has come, whether or not it is running.

    Args:
        folder: The --out of `fabplan campaign`.
    """
    from fabsim.campaign.status import campaign_status, in_words

    result = campaign_status(folder)
    if json:
        say_json(result.as_dict())
        return
    share = 100 * result.replications // result.target
    say(f"Campaign on {result.fab}: {result.state}")
    say(f"{result.replications:,} of {result.target:,} replications ({share}%)")
    if result.seconds_left is not None:
        say(f"About {in_words(result.seconds_left)} left")
    if result.damaged_chunks:
        say(f"Damaged chunks: {result.damaged_chunks:,}")
    if result.state == "stopped":
        say("Run the same `fabplan campaign` command again to resume")
    if result.digest:
        say(f"Digest: {result.digest}")
