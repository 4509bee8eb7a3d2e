"""The two promises: what a release's manual showed still runs, and what a release saved still opens."""
