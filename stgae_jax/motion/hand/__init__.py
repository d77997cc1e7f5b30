"""The physical hand: 16 rigid segments on 21 hinges. Its 21 points are in MediaPipe's order."""
