//! The released async functions, whose futures must stay `Send` so that callers can spawn them.
//!
//! No signature shows this: it depends on what a function holds across an `await`. The compiler
//! makes the check, and nothing here runs.

#![expect(dead_code, reason = "these functions only have to compile")]

use std::sync::Arc;

use covenant_protocol::fallback::Ledger;

fn send(_future: impl Future + Send) {}

/// Stands for an argument of any type.
fn any<T>() -> T {
    unreachable!()
}

fn auditor() {
    use covenant_auditor::*;
    send(serve(any(), any()));
}

fn chain() {
    use covenant_chain::*;
    send(Api::get::<()>(any(), any()));
    send(Api::post::<()>(any(), any(), &()));
    send(Follower::open_cache(any(), any(), any()));
    send(<Follower>::close(any()));
    send(<Follower>::stored(any(), any()));
    send(<Follower>::sync(any(), |_, _| ()));
    send(Node::block(any(), any()));
    send(Node::block_fees(any(), any()));
    send(Node::block_hash(any(), any()));
    send(Node::broadcast(any(), any()));
    send(Node::broadcast_package(any(), any(), any()));
    send(Node::call::<()>(any(), any(), any()));
    send(Node::connect(any(), any(), any()));
    send(Node::fee_rate(any(), any()));
    send(Node::for_daemon(any(), any()));
    send(Node::in_mempool(any(), any()));
    send(Node::info(any()));
    send(Node::is_unspent(any(), any()));
    send(Node::mempool_transaction(any(), any()));
    send(Node::objection(any(), any()));
    send(Node::scan(any(), any()));
    send(Node::spender(any(), any()));
    send(Node::utxo(any(), any(), any()));
    send(Node::wallet_coins(any()));
    send(Poster::drive(any(), any::<&Follower>()));
    send(Poster::forget(any(), any::<&Follower>(), any()));
    send(Poster::with_follower(
        any(),
        any::<Ledger>(),
        any(),
        any(),
        any(),
    ));
    send(read_body(any(), any()));
}

fn coordinator() {
    use covenant_coordinator::*;
    send(backup(any(), any()));
    send(init(any(), any(), any(), any(), any()));
    send(migrate(any(), any()));
    send(report(any()));
    send(restore(any(), any()));
    send(run(any(), async {}));
    send(status(any()));
}

fn devnet() {
    use covenant_devnet::*;
    send(BlockSource::start(any(), any()));
    send(Devnet::add_node(any(), any(), any()));
    send(Devnet::add_standby(any(), any()));
    send(Devnet::add_twin(any(), any(), any(), any()));
    send(Devnet::add_validator(any(), any(), any(), any()));
    send(Devnet::bond(any(), any(), any()));
    send(Devnet::confirm_genesis(any(), any()));
    send(Devnet::confirm_roots(any()));
    send(Devnet::kill(any(), any()));
    send(Devnet::open_consumer(any(), any(), any()));
    send(Devnet::prepare(any(), any()));
    send(Devnet::promote(any(), any()));
    send(Devnet::schedule(any(), any(), any()));
    send(Devnet::shut_down(any()));
    send(Devnet::start(any()));
    send(Devnet::stop(any(), any()));
    send(Devnet::wait_for_signers(any(), any()));
    send(Devnet::wait_until_connected(any(), any()));
    send(Director::mine_challenge(any()));
    send(Director::mine_until(any(), any(), any(), |_, _| true));
    send(Director::mine_roll_call(any()));
    send(Director::mine_roll_call_verdict(any(), any(), any()));
    send(Director::mine_verdict(any(), any(), any()));
    send(Director::mine_when(any(), any(), |_| true));
    send(Director::new(any()));
    send(Director::sync(any()));
    send(Director::wait_until(any(), any(), |_| true));
    send(EmbeddedChain::start(any(), any()));
    send(Faucet::draft(any(), any()));
    send(Faucet::mine(any(), any()));
    send(Faucet::new(any()));
    send(Faucet::pay(any(), any()));
    send(Faucet::pay_to(any(), any(), any()));
}

fn gadget() {
    use covenant_gadget::*;
    send(NodeClient::bonds(any(), any()));
    send(NodeClient::due_timestamps(any()));
    send(NodeClient::evidence(any(), any()));
    send(NodeClient::proof(any(), any(), any()));
    send(NodeClient::register(any(), any()));
    send(NodeClient::send_vote(any(), any()));
    send(NodeClient::status(any()));
    send(NodeClient::votes(any(), any(), any()));
    send(node::init(any(), any(), any()));
    send(node::restore(any(), any()));
    send(node::run(any(), async {}));
    send(node::status(any()));
    send(validator::init(any(), any(), any(), any()));
    send(validator::restore(any(), any()));
    send(validator::run(any(), async {}));
    send(validator::status(any()));
}

fn service<Daemon: covenant_service::Probe>() {
    use covenant_service::*;
    send(Server::bind(any(), any()));
    send(Server::serve(any(), any(), any()));
    send(serve_probes(any(), any::<Arc<Daemon>>()));
}

fn signer() {
    use covenant_signer::*;
    send(init(any(), any(), any(), any()));
    send(init_standby(any(), any(), any()));
    send(rejoin(any()));
    send(report(any()));
    send(restore(any(), any()));
    send(run(any(), async {}));
    send(status(any()));
}

fn staker() {
    use covenant_staker::*;
    send(Challenger::open(any(), any(), any(), any(), any()));
    send(Challenger::run(any(), any(), any(), any(), |_| ()));
    send(Challenger::sync(any(), |_, _| ()));
    send(Coordinator::bond(any(), any()));
    send(Coordinator::bond_details(any(), any()));
    send(Coordinator::bonds(any(), any(), any()));
    send(Coordinator::committee(any()));
    send(Coordinator::committee_details(any()));
    send(Coordinator::request(any(), any(), any(), |_| ()));
    send(CoreWallet::draft(any(), any(), any()));
    send(CoreWallet::redraft(any(), any()));
    send(CoreWallet::reserve(any(), any(), any()));
    send(CoreWallet::sign(any(), any()));
    send(CoreWallet::sign_psbt(any(), any()));
    send(Verifier::verify(any(), any(), |_, _| ()));
    send(Verifier::verify_funded(any(), any(), any()));
    send(bump(any(), any(), any(), any::<Bid>(), any()));
    send(find_coins(any(), any(), any()));
    send(fund(any(), any(), any()));
    send(status(any(), any(), any(), |_| ()));
    send(sweep(any(), any(), any(), any()));
    send(top_up(any(), any(), any(), any(), any()));
    send(waiting_transaction(any(), any()));
}

fn store() {
    use covenant_store::*;
    send(Database::close(any()));
    send(Database::create(any(), any()));
    send(Database::in_memory(any()));
    send(Database::open(any(), any(), ""));
    send(Database::visit(any()));
    send(Database::write(any()));
    send(Restored::install(any()));
    send(Restored::read(any(), any(), any(), ""));
    send(Unfinished::open(any(), any(), any()));
    send(backup(any(), any()));
    send(open_postgres(any(), any(), any(), ""));
}

fn transport() {
    use covenant_transport::*;
    send(Arrival::admit(any()));
    send(CoordinatorLink::accept(any()));
    send(CoordinatorLink::close(any()));
    send(Exchange::answer(any(), any()));
    send(Exchange::query(any()));
    send(Listener::accept(any()));
    send(Listener::close(any()));
    send(SignerLink::ask(any(), any()));
    send(SignerLink::closed(any()));
    send(dial(any(), any(), any()));
}
