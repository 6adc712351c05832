"""Which strategy carries out each method."""

from ddcid_torch.explorer.baselines import Cooling, Intermittent, Multistart
from ddcid_torch.explorer.hopping import Hopping
from ddcid_torch.explorer.mapping import Mapping
from ddcid_torch.explorer.methods import Annealing, MonteCarlo, Paper, WhiteDiffusion
from ddcid_torch.explorer.options import Options
from ddcid_torch.explorer.paper import Table
from ddcid_torch.explorer.strategy import Strategy


def strategy_for(options: Options) -> type[Strategy]:
    match options.method:
        case Paper():
            return Table
        case WhiteDiffusion():
            return Intermittent
        case Annealing():
            return Cooling
        case MonteCarlo():
            return Multistart
    return Hopping if options.goal == "minimum" else Mapping
