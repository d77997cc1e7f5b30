"""Pure array code: skeletons, graphs, kinematics, corruption and measures."""
