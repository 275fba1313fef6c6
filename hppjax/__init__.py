from hppjax.dispatch.problem import Schedule
from hppjax.dispatch.solve import solve_dispatch
from hppjax.errors import InputError
from hppjax.plant import Battery, Plant
from hppjax.status import Status
