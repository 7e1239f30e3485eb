_target_: ntfas_torch.Rayleigh
