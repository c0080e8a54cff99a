"""What each rule of the samplewise method buys, on small and unlike tasks."""
