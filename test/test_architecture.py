"""The rules of docs/architecture.md that import-linter cannot see."""

import ast

import pytest

from se3_manifold.fusion import roles
from se3_manifold.fusion.front.observations import CLAIM_OF
from support import ROOT

PACKAGE = ROOT / 'se3_manifold'


def nodes(kind, *folders):
    """Each with its module's path within the package."""
    paths = [path for folder in folders or ('',) for path in sorted((PACKAGE / folder).rglob('*.py'))]
    found = [
        (path.relative_to(PACKAGE).as_posix(), node)
        for path in paths
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, kind)
    ]
    assert found
    return found


def imports():
    """Pairs of a module's path, and the dotted name of something that it takes from this package."""
    return [
        (path, f'{node.module}.{alias.name}')
        for path, node in nodes(ast.ImportFrom)
        if node.module.startswith('se3_manifold')
        for alias in node.names
    ]


def test_no_role_is_compared_as_a_string():
    def is_about_roles(comparison):
        words = ast.unparse(comparison)
        literals = {node.value for node in ast.walk(comparison) if isinstance(node, ast.Constant)}
        return 'role.name' in words or ('role' in words and literals & roles.ALL_ROLES.keys())

    assert [(path, node.lineno) for path, node in nodes(ast.Compare) if is_about_roles(node)] == []


@pytest.mark.parametrize('role', roles.ALL_ROLES.values(), ids=str)
def test_each_role_is_odometry_or_has_a_function_that_reads_its_messages(role):
    assert role.is_motion != (role in CLAIM_OF)


def test_in_the_engine_only_the_factor_graph_and_the_search_of_a_fleet_call_the_solver():
    callers = {path for path, name in imports() if path.startswith('fusion/') and name.startswith('se3_manifold.graph')}
    assert callers == {
        'fusion/back/factor_graph.py',
        'fusion/back/linear_states.py',
        'fusion/back/fleet/union/search.py',
    }


def test_nothing_private_is_imported_from_another_package():
    private = [(path, name) for path, name in imports() if '._' in name and not name.endswith('__')]
    assert [(path, name) for path, name in private if name.split('.')[1] != path.split('/')[0]] == []


def test_each_class_has_a_docstring():
    classes = nodes(ast.ClassDef, 'fusion', 'graph', 'ros')
    assert [(path, node.name) for path, node in classes if not ast.get_docstring(node)] == []
