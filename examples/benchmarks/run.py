"""Run every benchmark, or those named: python examples/benchmarks/run.py [case ...]"""

import arrays
import calibration
import components
import expensive
import files
import growth
import hierarchical
import hierarchical_kernels
import kernels
import layouts
import real
import stores
import video
from harness import run_cases

if __name__ == "__main__":
    run_cases(
        [
            *real.CASES,
            *layouts.CASES,
            *video.CASES,
            *stores.CASES,
            *files.CASES,
            *kernels.CASES,
            *expensive.CASES,
            *hierarchical.CASES,
            *hierarchical_kernels.CASES,
            *arrays.CASES,
            *components.CASES,
            *growth.CASES,
            calibration.calibration,
        ]
    )
