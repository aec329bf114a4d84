"""From what an engine finds to statements about μ*: debiasing, intervals, tests, signal strength."""
