"""The physical hand and the arm rig: forward and inverse kinematics, and collision.

The hand is 16 rigid segments on 21 hinges. Its 21 points are in MediaPipe's order.
"""
