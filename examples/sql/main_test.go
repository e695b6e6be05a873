package main

func Example() {
	main()
	// Output:
	// "anvil" from store, error <nil>
	// "bucket" from store, error <nil>
	// "" from store, error readthrough: not found
	// "anvil" from hot, error <nil>
	// "bucket" from hot, error <nil>
	// "" from hot, error readthrough: not found
	// "axe" after the update
}
