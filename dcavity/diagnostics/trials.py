"""Look at trial samples before a run, for what no number of samples would mend."""

from dcavity.diagnostics import survey
from dcavity.diagnostics.findings import Finding
from dcavity.experiment import Experiment


def check_experiment(experiment: Experiment, *, earlier_auto: bool = False) -> list[Finding]:
    """The doubts about an experiment."""
    return [
        Finding(each.kind, each.message, each.share, each.epsilon, each.parameters)
        for each in survey.check_experiment(experiment)
    ]
