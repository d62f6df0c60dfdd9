"""Algorithm 1 of Alla, Gräßle and Hinze, as published, and the terms of its error analysis."""
