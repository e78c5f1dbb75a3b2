"""The DoA/ToA EKF, which follows the paths of one link."""
