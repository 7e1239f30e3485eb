_target_: ntfas_torch.Jakes
aperture: 2.0 # in wavelengths: a length, or [height, width] of a plane
grid: null # [rows, columns] of a plane that is not square
