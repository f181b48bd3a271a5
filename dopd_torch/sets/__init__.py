"""The agents' private sets. Calling a set projects row i of an [N, n] tensor onto X_i."""

from dopd_torch.sets.ball import Ball as Ball
from dopd_torch.sets.base import Projection as Projection
from dopd_torch.sets.base import by_block as by_block
from dopd_torch.sets.base import checked_projection as checked_projection
from dopd_torch.sets.base import diameter as diameter
from dopd_torch.sets.base import norms as norms
from dopd_torch.sets.base import weighted_projection as weighted_projection
from dopd_torch.sets.base import widths as widths
from dopd_torch.sets.box import Box as Box
from dopd_torch.sets.box import FixedSumBox as FixedSumBox
from dopd_torch.sets.box import set_or_everything as set_or_everything
from dopd_torch.sets.polytope import Polytope as Polytope
from dopd_torch.sets.product import Product as Product
from dopd_torch.sets.simplex import Budget as Budget
from dopd_torch.sets.simplex import Simplex as Simplex
