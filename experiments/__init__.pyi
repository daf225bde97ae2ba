from .examples import write_examples as write_examples
from .report.plan import write_plan_report as write_plan_report
