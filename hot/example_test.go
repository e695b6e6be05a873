package hot_test

import (
	"fmt"
	"log"
	"time"

	"github.com/readthrough/readthrough/hot"
)

func Example() {
	c, err := hot.New(hot.Config{MaxBytes: 64 << 20, TTL: time.Hour})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	if err := c.Set([]byte("greeting"), []byte("hello")); err != nil {
		log.Fatal(err)
	}
	buf := make([]byte, 0, 1024) // reuse it, and Get allocates nothing
	buf, ok := c.Get(buf[:0], []byte("greeting"))
	fmt.Println(string(buf), ok)
	// Output: hello true
}
