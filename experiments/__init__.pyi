from .bench.suite import benchmark as benchmark
from .examples import write_examples as write_examples
from .report.comparison import write_comparison_report as write_comparison_report
from .report.plan import write_plan_report as write_plan_report
from .report.simulation import write_simulation_report as write_simulation_report
from .studies.study import reproduce as reproduce
