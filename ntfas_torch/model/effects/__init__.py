"""The effects: what real frames have and the paper's model does not. Each has its own file.

Symbol t of slot j is sent at tau = (j T + t) / (J T) - 1/2, with J = I P slots in a frame, and

    Y[j,m,t] = sum_k (H diag(Theta[j]) G[j] + D)[sel[j,m],k] C[j,k] exp(2 pi j eps_k tau) X[k,t]

plus noise. Each effect has its own random stream, so switching it on changes nothing else.

The names below were released under this path. A new effect is imported from its own file.
"""

from ntfas_torch.model.effects.direct_link import DirectLink as DirectLink
from ntfas_torch.model.effects.frequency_offset import FrequencyOffset as FrequencyOffset
from ntfas_torch.model.effects.mobility import Mobility as Mobility
from ntfas_torch.model.effects.phase_noise import PhaseNoise as PhaseNoise
from ntfas_torch.model.effects.quantiser import Quantiser as Quantiser
from ntfas_torch.model.effects.surface_error import SurfaceError as SurfaceError
from ntfas_torch.model.frames import MOST_CYCLES as MOST_CYCLES
from ntfas_torch.model.frames import Effect as Effect
