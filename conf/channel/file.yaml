_target_: ntfas_torch.options.channel_files.File
path: null # a .npz or .mat with H and G
realisations: null # [start, stop), counted from 0
normalise: each # or set
names: { H: null, G: null, D: null } # D: false ignores the file's direct link
axes: null
