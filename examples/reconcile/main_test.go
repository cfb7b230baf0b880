package main

func Example() {
	main()
	// Output:
	// first run: 3 corrected, 0 left
	//   wrong   user 1002: {Files:24 Bytes:96468992} -> {Files:12 Bytes:48234496}
	//   missing user 1003: {Files:0 Bytes:0} -> {Files:1 Bytes:204800}
	//   extra   user 1004: {Files:1 Bytes:4096} -> {Files:0 Bytes:0}
	// second run: 0 corrected, 0 left
}
