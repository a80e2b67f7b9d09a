"""The public names of release 0.1.0. This file never changes: programs depend on it."""

SIGNATURES = {
    "stationary": (
        "problem * truncation tol measures method initial start edge progress device devices"
    ),
    "stationary_by_class": "chain * tol method",
    "transient": "chain initial * time steps tol",
    "hitting_probabilities": "chain target * tol method",
    "hitting_times": "chain target * tol method",
    "fit": "model options",
    "fit_mixture": "values roots * rtol atol",
    "truncation_study": "model truncations * measures tol edge method device progress",
    "sweep": "model over * measures output tol truncation method device devices progress",
    "optimize": "model minimize over * maximize tol truncation measures method device progress",
    "conjecture": "lam mu * limit nu weights mean progress",
    "load": "path * kind transpose",
    "save": "path item * dialect",
    "Lattice": "variables rules * valid discrete edge labels rewards",
    "Step": "rate changes",
    "Jump": "rate values",
}
CLASSES = ["Chain", "Result", "InputError", "SolveError", "InsufficientMemoryError"]
MODELS = {
    "Observer": "lam mu nu nu_slope max_speed",
    "ThresholdQueue": "lam mu r1 r2 K adapt nu",
    "DepartureMG1": "lam r1 r2 K work work2",
    "ModifiedGIM1": "arrival mu mu1 discipline N",
    "ThresholdWorkload": "lam r1 r2 K mu work adapt nu",
    "AdaptiveMG1": "lam work speeds levels",
    "VacationMPH1": (
        "lam work speeds levels activation r1 alpha r0 step top speed_from c_h c_p c_p0 c_s"
    ),
    "Exponential": "rate",
    "Erlang": "k mean",
    "Hyperexponential": "probs rates",
    "PhaseType": "alpha T",
    "Deterministic": "value",
    "Uniform": "low high",
    "Gamma": "shape mean",
    "Lognormal": "mean scv",
    "Pareto": "shape scale",
}
FLAGS = {
    "solve MODEL": (
        "--measure --truncation --tol --method --exact --sensitivity --device --devices --json "
        "--output --plot"
    ),
    "solve FILE": (
        "--kind --transpose --initial --measure --tol --method --device --json --output --plot"
    ),
    "fit MODEL": "--truncation --tol --method --device --json --plot",
    "optimize MODEL": (
        "--minimize --maximize --over --measure --truncation --tol --method --device --json --plot"
    ),
    "sweep MODEL": (
        "--over --measure --truncation --tol --method --device --devices --json --csv --output "
        "--plot"
    ),
    "truncation MODEL": "--measure --truncations --edge --tol --method --device --json --plot",
    "conjecture": "--lam --mu --limit --nu --json --plot",
    "export MODEL": "--truncation --tol --output --dialect --json",
    "export FILE": "--kind --transpose --output --dialect --json",
    "models": "--json",
}
KEYS = {
    "solve": (
        "model parameters measures states method device residual error entrywise iterations "
        "truncation truncation_error grid_error seconds notes"
    ),
    "fit": "agrees regions",
    "optimize": "best value boundary used_gradients others skipped points",
    "sweep": "format_version settings failed resumed points",
    "truncation": "model parameters tol studies",
    "conjecture": "parameters limit verdict notes points limits",
    "export": "kind states transitions truncation notes",
    "models": "models",
}
ATTRIBUTES = {
    "Chain": (
        "from_generator from_transition_matrix from_rates from_product explore generator "
        "jump_chain uniformised"
    ),
    "Lattice": "chain",
    "Result": (
        "pi measure measures marginal expectation parameters pmf prob reward mean moment error "
        "truncation truncation_error grid_error residual entrywise converged method device states "
        "iterations seconds notes"
    ),
}
