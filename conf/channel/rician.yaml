_target_: ntfas_torch.Rician
k_factor_db: 5.0 # the line of sight over the scattered power
