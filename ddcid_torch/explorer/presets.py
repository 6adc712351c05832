"""Which strategy carries out each method."""

from ddcid_torch.explorer.hopping import Hopping
from ddcid_torch.explorer.mapping import Mapping
from ddcid_torch.explorer.options import Options
from ddcid_torch.explorer.strategy import Strategy


def strategy_for(options: Options) -> type[Strategy]:
    return Hopping if options.goal == "minimum" else Mapping
