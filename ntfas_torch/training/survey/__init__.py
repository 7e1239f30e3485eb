"""The job of `ntfas-train model.receiver=site`: survey a site, and train its estimator."""
