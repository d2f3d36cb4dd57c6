from jaxclar._solver.solve import solve, init
from jaxclar._solver.alm import *
from jaxclar._solver.logdet import prox_logdet
from jaxclar._graph.affinity import affinity
from jaxclar._graph.ncut import ncut
