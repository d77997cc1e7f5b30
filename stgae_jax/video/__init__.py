"""Hand tracking in a recorded video, with MediaPipe's networks run on LiteRT.

`api.track` is the public call, and `tracking` runs these steps in order:

1. `following` finds hands and follows each through the video, which gives tracklets.
2. `identities` decides which tracklets are the same hand, and which hands to keep.
3. `measuring` reads the video again, and measures each hand's landmarks and optical flow.
4. `fusion` combines those measurements into one track for each hand.

`frames` and `picture_folder` decode the pictures. `models`, `networks` and `crops` load the
networks and feed them. `body` tracks a person's pose, and `overlay` draws results on a video.
"""
