"""Groups of rows, or of columns, with like loadings (Jiang, Li and Gao, §5.2.2)."""

import numpy as np
import pandas as pd
import scipy

from bayesmf.estimators.subspaces import varimax


def loading_groups(loadings: np.ndarray, labels: pd.Index, count: int) -> pd.DataFrame:
    """The varimax rotation of the loadings, made orthonormal, and each one's `group` by Ward's method."""
    rotated = varimax(loadings / np.sqrt(len(loadings)))[0]
    groups = np.zeros(len(labels), int)
    if count > 1:
        hierarchy = scipy.cluster.hierarchy
        groups = hierarchy.cut_tree(hierarchy.linkage(rotated, "ward"), count)[:, 0]
    return pd.DataFrame(rotated, labels).assign(group=groups)
