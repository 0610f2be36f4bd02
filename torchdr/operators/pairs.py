"""An operator of complex numbers, as one of pairs of real numbers in a last dimension of 2."""

from torch import Tensor

from torchdr.core.batch import blank, from_pairs, to_pairs
from torchdr.operators.base import LinearOperator, Shape


class PairOperator(LinearOperator):
    has_even_entries = is_diagonal = True

    def __init__(self, operator: LinearOperator, takes_pairs: bool, gives_pairs: bool) -> None:
        super().__init__()
        self.operator, self.takes_pairs, self.gives_pairs = operator, takes_pairs, gives_pairs

    def own_input(self, x: Tensor) -> Tensor:
        return from_pairs(x) if self.takes_pairs else x

    def _argument_of(self, name: str, x: Tensor) -> Tensor:
        return self.own_input(x)

    def forward(self, x: Tensor) -> Tensor:
        image: Tensor = self.operator(self.own_input(x))
        return to_pairs(image) if self.gives_pairs else image

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        like = y.new_zeros(2)
        like = from_pairs(like).expand(*shape[:-1]) if self.takes_pairs else like[0].expand(*shape)
        x = self.operator.adjoint_for(from_pairs(y) if self.gives_pairs else y, like)
        return to_pairs(x) if self.takes_pairs else x

    def gram(self, x: Tensor) -> Tensor:
        result = self.operator.gram(self.own_input(x))
        return to_pairs(result) if self.takes_pairs else result

    def norm_bound_for(self, x: Tensor) -> Tensor:
        return self.operator.norm_bound_for(self.own_input(x))

    def quick_norm_for(self, x: Tensor) -> Tensor:
        return self.operator.quick_norm_for(self.own_input(x))

    def _blank_image(self, x: Tensor) -> Tensor:
        shape = self.operator.image_like(self.own_input(x)).shape
        return blank(x, (*shape, 2) if self.gives_pairs else shape)

    def prepare(self, x: Tensor) -> LinearOperator:
        return self._replace(operator=self.operator.prepare(self.own_input(x)))
