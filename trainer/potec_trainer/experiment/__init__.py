"""`potec experiment`: the paper's sweeps, on problems whose true rewards are known. Internal."""
