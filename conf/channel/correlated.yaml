_target_: ntfas_torch.options.correlated_channel.correlated_channel
path: null # a file with the port covariance R; by default covariance.path
names: { R: null, H: null, G: null }
axes: null
blocks: null # in place of a file: the numbers of ports in blocks that fade independently
correlation: 0.97 # between two ports of one block
