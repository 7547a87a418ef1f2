"""Metadata stays here, not in pyproject.toml: colcon and Humble's setuptools 59 read it from here."""

import os
from glob import glob

from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext

NAME = 'se3_manifold'
KERNELS = ['geometry.pose_ops', 'geometry.single', 'graph.solver', 'fusion.kernel', 'io.text_ops']
# No -march: the kernels choose their instruction set at run time.
FLAGS = ['-std=c++17', '-O3', '-g0', '-fno-math-errno', '-ffp-contract=fast', '-fno-wrapv', '-Wno-psabi']
FLAGS += ['-fvisibility=hidden']  # So that calls within a kernel are direct.
# A kernel with a native/NAME.cc does its work there. Its binding only passes arguments, and compiles faster so.
BINDING_FLAGS = ['-O1']
SANITIZE = ['-fsanitize=address,undefined', '-fno-sanitize-recover=all'] if os.environ.get('SE3_SANITIZE') else []


def kernel(name):
    return Extension(
        f'{NAME}.{name}',
        [f'{NAME}/{name.replace(".", "/")}.pyx'],
        language='c++',
        depends=glob(f'{NAME}/*/native/*'),
        extra_compile_args=FLAGS + (['-O1', '-g1', '-D_GLIBCXX_ASSERTIONS', *SANITIZE] if SANITIZE else []),
        extra_link_args=SANITIZE,
    )


class BuildKernels(build_ext):
    """Only compiling needs Cython. The ROS build farm runs `setup.py clean` before it installs any dependency."""

    def run(self):
        try:
            from Cython.Build import cythonize
        except ImportError:
            raise SystemExit(f'Building {NAME} needs Cython. Run `rosdep install`, or install cython3.') from None
        for extension in self.extensions:
            extension.sources = cythonize(extension, quiet=True)[0].sources
        super().run()

    def build_extension(self, extension):
        folder, name = os.path.split(extension.name.replace('.', '/'))
        native, flags = glob(f'{folder}/native/{name}.cc'), extension.extra_compile_args
        target = self.get_ext_fullpath(extension.name)
        built = os.path.getmtime(target) if os.path.exists(target) and not self.force else 0
        if built > max(map(os.path.getmtime, extension.sources + extension.depends)):
            return
        if native:
            extension.extra_objects = self.compiler.compile(native, self.build_temp, extra_postargs=flags)
            extension.extra_compile_args = flags + BINDING_FLAGS
        super().build_extension(extension)


setup(
    name=NAME,
    version='1.0.0',
    description='A pose-graph back end for ROS 2 whose covariances match the real error',
    license='MIT',
    python_requires='>=3.10',
    packages=find_packages(include=[NAME, f'{NAME}.*']),
    package_data={'': ['py.typed', '*.pyi', '*.xml']},
    ext_modules=[kernel(name) for name in KERNELS],
    cmdclass={'build_ext': BuildKernels},
    data_files=[
        ('share/ament_index/resource_index/packages', [f'resource/{NAME}']),
        (f'share/{NAME}', ['package.xml']),
        (f'share/{NAME}/launch', glob('launch/*.py')),
        (f'share/{NAME}/config', glob('config/*.*')),
    ],
    install_requires=['numpy>=1.21', 'scipy>=1.8', 'PyYAML', 'transforms3d'],
    extras_require={
        'workbench': [
            'rosbags>=0.11.9,<0.12',
            'lz4',
            'backports.zstd; python_version < "3.14"',
            'matplotlib>=3.5',
            'tqdm',
        ],
        'test': ['pytest', 'hypothesis'],
    },
    entry_points={
        'console_scripts': [
            f'pose_graph_node = {NAME}.ros.main:pose_graph_node',
            f'pose_transformer_node = {NAME}.ros.main:pose_transformer_node',
            f'se3-manifold = {NAME}.cli.main:main',
        ]
    },
    zip_safe=False,
)
