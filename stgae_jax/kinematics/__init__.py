"""The physical hand and the arm rig: forward and inverse kinematics, and collision.

The physical hand is 16 rigid segments on 21 hinges. Its 21 points are in MediaPipe's order.

- `anatomy` describes it, `forward` poses it, and `collision` finds fingers that overlap.
- `fitting` fits it to 3D joints with the steps of `solver`, and `reprojection` to a camera's view.
  Both give a `hand.Hand`.
- `arms` puts two such hands on a pair of arms.
- `rig` and `rotation_forms` are for the rotations of any skeleton, as files hold them.
"""
