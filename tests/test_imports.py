"""`lint-imports` checks the packages. This also sees a circle through a package's own ``__init__``."""

from graphlib import TopologicalSorter

import grimp


def test_no_module_imports_itself_by_any_route():
    graph = grimp.build_graph("bayesmf", cache_dir=None)  # it includes imports made only for types
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    order = list(TopologicalSorter(imports).static_order())
    assert order.index("bayesmf.results.record") < order.index("bayesmf.fit") < order.index("bayesmf")
