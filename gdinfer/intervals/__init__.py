"""From what an engine finds to statements about μ*: intervals, tests, signal strength."""
