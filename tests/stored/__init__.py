"""A campaign, a model and result folders of each format, which every later version must open.

Never write them again. A new format gets files of its own beside them.
"""

from pathlib import Path

CAMPAIGN_V1 = Path(__file__).parent / "campaign-v1"
MODEL_V1 = Path(__file__).parent / "model-v1.json"
CAMPAIGN_V2 = Path(__file__).parent / "campaign-v2"
MODEL_V2 = Path(__file__).parent / "model-v2.json"
RESULT_V1 = Path(__file__).parent / "result-v1"
SMALL_SMT2020_FAB_V1 = Path(__file__).parent / "small-smt2020-fab-v1.json"  # as models store it
