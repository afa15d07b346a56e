"""pi0(c|x), the logging policy's probability of a cluster: logged, replayed or estimated. Internal."""
