//! All that talks to Bitcoin Core: it gathers the facts that the rules need, and sends what they build.

pub(crate) mod bump;
pub(crate) mod challenger;
pub(crate) mod coins;
pub(crate) mod core_wallet;
pub(crate) mod fee_source;
pub(crate) mod fee_wallet;
pub(crate) mod fund;
pub(crate) mod status;
pub(crate) mod verifier;

#[cfg(test)]
mod tests {
    use bitcoin::{FeeRate, Network};
    use covenant_chain::Node;
    use covenant_protocol::Height;

    use crate::testing::{self, committee, draft, order, wallet_key, wallet_output};
    use crate::*;

    /// The compiler makes this check. No future is polled, so the node is never called.
    #[test]
    fn every_call_to_the_node_can_be_spawned_on_another_thread() {
        fn assert_send(_: impl Future + Send) {}

        let node = Node::new("http://127.0.0.1:1", None, Network::Regtest).unwrap();
        let package = testing::signed(&order());
        let bond = package.bond();
        let tx = bond.contract().funding();
        let rate = FeeRate::BROADCAST_MIN;
        let source = FeeSource::Key(wallet_key());
        let output = wallet_output(testing::STAKE);
        let verifier = Verifier::offline(committee());
        let wallet = CoreWallet::new(&node, "");

        assert_send(status(bond, &node, Height(0), |_| ()));
        assert_send(find_coins(bond, &node, None));
        assert_send(fund(&package, tx.clone().into(), &node));
        assert_send(bump(bond, tx, &source, rate, &node));
        assert_send(sweep(
            &wallet_key(),
            output.script_pubkey.clone(),
            rate,
            &node,
        ));
        assert_send(top_up(&source, output, 1, rate, &node));
        assert_send(verifier.verify(bond.package(), |_, _| ()));
        assert_send(verifier.verify_funded(bond.package(), Height(0)));
        assert_send(wallet.draft(testing::STAKE, None));
        assert_send(wallet.reserve(&draft(), true));
    }
}
