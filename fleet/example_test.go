package fleet_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/redis/rueidis"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/fleet"
)

// This needs a Redis. The program in examples/fleet runs two nodes against one that you name.
func ExampleOpen() {
	store := readthrough.StoreFunc(func(_ context.Context, key []byte) ([]byte, error) {
		return fmt.Appendf(nil, "the profile of %s", key), nil
	})
	cache, err := fleet.Open("/var/cache/profiles", store, nil, fleet.Config{
		Namespace:  "profiles",
		MaxOffline: 10 * time.Minute,
		Connect: func() (rueidis.Client, error) {
			return rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{"localhost:6379"}, DisableCache: true})
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer cache.Close()

	ctx := context.Background()
	profile, err := cache.Get(ctx, []byte("user/42")) // one node loads it for all
	fmt.Println(string(profile), err)
	fmt.Println(cache.Delete(ctx, []byte("user/42"))) // every node drops it
}
